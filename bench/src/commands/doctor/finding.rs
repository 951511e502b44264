//! The result of one check.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Ok,
    /// The cache will run, but not at its best.
    Warning,
    /// The cache will not open.
    Failure,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Status,
    pub detail: String,
    /// How to fix the problem. `None` if the status is `Ok`.
    pub cure: Option<&'static str>,
}

impl Finding {
    pub fn ok(check: &'static str, detail: impl Into<String>) -> Self {
        Self {
            check,
            status: Status::Ok,
            detail: detail.into(),
            cure: None,
        }
    }

    pub fn with(self, status: Status, cure: &'static str) -> Self {
        Self {
            status,
            cure: Some(cure),
            ..self
        }
    }

    pub fn warn_if(self, is_lacking: bool, cure: &'static str) -> Self {
        match is_lacking {
            true => self.with(Status::Warning, cure),
            false => self,
        }
    }
}
