"""From what was asked and what was measured to a plan. Nothing here touches a pixel.

planner.py is the door. It has method.py settle a method, and recipes.py write its steps.
"""
