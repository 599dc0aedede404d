"""What jdentree is compared with."""
