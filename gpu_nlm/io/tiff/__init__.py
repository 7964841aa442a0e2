"""TIFF and its kin: OME-TIFF, ImageJ, GeoTIFF and raw DNG."""
