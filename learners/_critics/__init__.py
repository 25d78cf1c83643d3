"""The critics: each is a form for the value function J and the q-function, with a way to fit them."""
