"""Element sets from CelesTrak and Space-Track, for those who ask for them."""
