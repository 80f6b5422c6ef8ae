"""The HTTP side: the request pipeline around Connexion, and what is served beside the APIs."""
