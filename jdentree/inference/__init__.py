"""Missing cells and evidence, by adaptive importance sampling."""
