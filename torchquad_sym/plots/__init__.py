"""Pictures of rules. matplotlib is imported only to draw one."""
