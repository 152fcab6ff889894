"""An experiment in; a front end, a world and estimators out."""
