"""What a layer accepts and saves: its arguments, its inputs, its weights and its config."""
