"""What the methods share: ``design`` builds on ``engine``, and that on ``numerics``."""
