"""Is this kernel faster?"""
