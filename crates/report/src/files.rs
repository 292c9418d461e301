//! The files that a command was asked to write its result to.

use std::path::{Path, PathBuf};

use freshet_base::error::Result;

use super::output::Output;
use super::{Saved, csv, html, json};

type Render = fn(&Saved) -> Vec<u8>;

/// By their flags. JSON goes first, because the others can be made from it again.
const FORMATS: [(&str, Render); 3] = [
    ("json", json::text),
    ("html", html::page),
    ("csv", csv::table),
];

pub struct Files(Vec<(Output, Render)>);

impl Files {
    /// Checks the path that `path` gives for each flag's name. None may be one of the `inputs`.
    pub fn open<'a>(
        path: impl Fn(&'static str) -> Option<&'a PathBuf>,
        inputs: &[&Path],
    ) -> Result<Self> {
        let mut files = Self(Vec::new());
        for (flag, render) in FORMATS {
            if let Some(path) = path(flag) {
                let output = Output::open(&format!("--{flag}"), path, inputs)?;
                files.0.push((output, render));
            }
        }
        Ok(files)
    }

    pub fn outputs(&self) -> impl Iterator<Item = &Output> {
        self.0.iter().map(|(output, _)| output)
    }

    /// `report.json` and `report.html` in a folder.
    pub fn in_folder(flag: &str, folder: &Path) -> Result<Self> {
        let each = FORMATS[..2].iter().map(|&(extension, render)| {
            let path = folder.join("report").with_extension(extension);
            Ok((Output::open(flag, &path, &[])?, render))
        });
        each.collect::<Result<_>>().map(Self)
    }

    /// Writes every file, even if one cannot be written.
    pub fn write(self, result: &Saved) -> Result<()> {
        let each = (self.0.into_iter()).map(|(output, render)| output.write(&render(result)));
        let outcomes: Vec<Result<()>> = each.collect();
        outcomes.into_iter().collect()
    }
}
