"""Problems that are posed for the user: step tracking for one loop, and robust state feedback."""
