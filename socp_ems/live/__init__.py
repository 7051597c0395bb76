"""Control of a real site, one message at a time."""
