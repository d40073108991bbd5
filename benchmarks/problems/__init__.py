"""Problems whose posteriors are known without any of the package's samplers."""
