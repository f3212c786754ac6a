"""The filters' algebra, which the filter estimators and the arrival costs share. It knows no estimator."""
