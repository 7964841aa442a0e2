"""What is built on the back ends' primitives, once for all of them.

A method takes planes whose noise is white in strength, and returns what to add to them.
"""
