"""Side-by-side timings against peers. Run them on an idle machine."""
