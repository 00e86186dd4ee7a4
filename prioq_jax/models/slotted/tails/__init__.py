"""The tail of an infinite low buffer, and the estimates of loss that come from it."""
