"""Retrospective undersampling, scores, coil quality and the report."""
