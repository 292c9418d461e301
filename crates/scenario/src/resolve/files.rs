//! The files that populations send or expect, each read once.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use freshet_base::error::Result;

use crate::{Content, Document, Population, Protocol};

const MAX_EACH: u64 = 1 << 30;
const MAX_TOGETHER: u64 = 4 << 30;

/// Fills in the bytes of each [`Content::File`]. No file is read until all are known to fit.
pub fn load(document: &Document, populations: &mut [Population]) -> Result<()> {
    let identity = |about: &Metadata| (about.dev(), about.ino());
    let unreadable = |path: &Path, error| format!("cannot read {}: {error}", path.display());
    let (mut sizes, mut wanted) = (HashMap::new(), Vec::new());
    for (population, keys) in populations.iter_mut().zip(&document.population.0) {
        let Protocol::Bulk {
            content: Content::File(path, bytes),
            ..
        } = &mut population.workload.protocol
        else {
            continue;
        };
        let key = keys.workload.file.or(&document.workload.file);
        let about = (path.metadata()).map_err(|error| key.error(unreadable(path, error)))?;
        if !about.is_file() || about.len() > MAX_EACH {
            let path = path.display();
            return Err(key.error(format!("{path} must be a regular file of at most 1 GiB")));
        }
        sizes.insert(identity(&about), about.len());
        if sizes.values().sum::<u64>() > MAX_TOGETHER {
            return Err(key.error("a scenario's files may be at most 4 GiB together"));
        }
        wanted.push((key, path, about, bytes));
    }
    let mut loaded = HashMap::new();
    for (key, path, about, bytes) in wanted {
        *bytes = match loaded.get(&identity(&about)) {
            Some(known) => Arc::clone(known),
            None => read(path, about.len()).map_err(|error| key.error(unreadable(path, error)))?,
        };
        loaded.insert(identity(&about), bytes.clone());
    }
    Ok(())
}

/// A file may outgrow its `size`, and those in /proc give theirs as 0.
fn read(path: &Path, size: u64) -> io::Result<Arc<Vec<u8>>> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(size as usize)?;
    let mut file = File::open(path)?.take(MAX_EACH + 1);
    match file.read_to_end(&mut bytes)? as u64 {
        ..=MAX_EACH => Ok(bytes.into()),
        _ => Err(io::Error::other("it has grown beyond 1 GiB")),
    }
}
