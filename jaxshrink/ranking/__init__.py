"""The leaderboard: a fixed suite of scenes, the sweeps over it, and their standings."""
