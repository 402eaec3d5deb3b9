use std::{error, fmt};

/// Why [`CacheBuilder::try_build`](crate::CacheBuilder::try_build) failed. Its message names the
/// setting and what is allowed.
///
/// ```
/// let error = chickadee::Cache::builder(1 << 20).window_percent(150.0).try_build().unwrap_err();
/// assert_eq!(error.to_string(), "window_percent must be from 0 to 100, but is 150");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    setting: &'static str,
    problem: String,
}

impl ConfigError {
    pub(crate) fn new(setting: &'static str, problem: String) -> Self {
        Self { setting, problem }
    }

    /// The name of the builder's method that was given the bad value. It is `maintenance` if the
    /// background thread did not start.
    pub fn setting(&self) -> &str {
        self.setting
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.setting, self.problem)
    }
}

impl error::Error for ConfigError {}
