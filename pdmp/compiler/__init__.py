"""Native code for models (`graph`) and for components (`objects`). Knows no sampler."""
