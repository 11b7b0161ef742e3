"""An estimate with its error bar and exceedance curve, and how independent ones are pooled."""
