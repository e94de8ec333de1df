"""DICOM, through pydicom, which is imported on first use."""
