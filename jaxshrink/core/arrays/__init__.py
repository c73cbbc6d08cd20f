"""The one way in for a user's arrays. Every entry takes these steps, as far as it can see values.

1. `labels` puts labelled arrays, such as data frames, in one order.
2. `plain` makes arrays of numbers of them, and finds their gaps and what is not finite.
3. `channels` finds the channels that are dead or repeated.

`pure` takes the same steps for the jitted functions, which cannot raise for a value. Around
those, `guest` and `shards` cope with the caller's mesh and settings.
"""
