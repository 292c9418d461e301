//! Text that may come from a scenario or from a file that anyone could have written.

use super::console::{Sheet, harmless};

/// On one line, so that it cannot pass for a line of freshet's own.
pub fn plain(text: &str) -> String {
    harmless(text).replace('\n', "\\n")
}

/// A [`Sheet`] that takes any text.
#[derive(Default)]
pub struct Page(Sheet);

impl Page {
    pub fn heading(&mut self, text: impl AsRef<str>) {
        self.0.heading(plain(text.as_ref()));
    }

    pub fn row(&mut self, label: &str, text: impl AsRef<str>) {
        self.0.row(&plain(label), plain(text.as_ref()));
    }

    pub fn finish(self) -> String {
        self.0.finish()
    }
}
