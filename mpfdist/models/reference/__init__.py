"""The reference forecasters. They fit nothing, and other models are measured against them."""
