"""How well `auto` tracks, against the best constant step in hindsight, River and the Kalman filter."""
