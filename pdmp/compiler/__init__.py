"""Native code for torch functions (`graph`) and for components (`objects`). Knows no sampler."""
