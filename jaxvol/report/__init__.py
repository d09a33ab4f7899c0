"""Tables, figures and the HTML page that show a fit."""
