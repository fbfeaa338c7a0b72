//! Every check gives its outcome in one form.

/// An error names the property that broke, and says how.
pub(crate) type Verdict = Result<(), String>;
