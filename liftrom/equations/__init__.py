"""The one statement of an equation, and the equations that liftrom ships."""
