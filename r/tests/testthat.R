library(testthat)
library(bayescal)

test_check("bayescal")
