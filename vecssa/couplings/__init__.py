"""Ways of sharing noise between two paths. `table` says which loop joins which pair."""
