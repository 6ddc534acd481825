//! What an import tells its user. Any value in the file may be a secret, a URL included, so
//! messages point at lines and names and never quote a value.

/// Why a file could not be imported.
#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("line {line}: {cause}")]
    Unreadable { line: usize, cause: String },
    #[error(
        "line {line}: no serverUrl entry gives a route. Add one with the URL of each server that the apps call{}",
        warnings.iter().map(|warning| format!("\n  {warning}")).collect::<String>()
    )]
    NoRoutes { line: usize, warnings: Vec<String> },
    #[error("--path must be a plain path outside /_auth, such as /proxy/proxy.ashx")]
    BadPath,
}

impl ImportError {
    pub(super) fn at(line: usize, cause: impl Into<String>) -> Self {
        Self::Unreadable { line, cause: cause.into() }
    }
}

#[derive(Default)]
pub(super) struct Warnings(Vec<(usize, String)>);

impl Warnings {
    pub(super) fn add(&mut self, line: usize, message: impl Into<String>) {
        self.0.push((line, message.into()));
    }

    pub(super) fn into_lines(mut self) -> Vec<String> {
        self.0.sort_by_key(|(line, _)| *line);
        self.0.dedup();
        self.0.into_iter().map(|(line, message)| format!("line {line}: {message}")).collect()
    }
}
