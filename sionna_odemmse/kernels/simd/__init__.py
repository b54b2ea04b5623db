"""The SIMD types, in which a group of channels reads like one number, and their memory."""
