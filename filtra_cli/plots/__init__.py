"""Drawing arrays, with no knowledge of data sets or networks. Import it late: matplotlib loads slowly."""
