//! The files that populations send, expect, replay or prove themselves with, each read once.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use freshet_base::error::Result;
use freshet_tls::{self as tls, Authorities, BadIdentity};
use sha2::{Digest, Sha256};

use super::replay::Recording;
use crate::syntax::speech::to_hex;
use crate::syntax::{Parsed, csv};
use crate::{Content, Document, InputFile, Population, Protocol, Rows};

const MAX_EACH: u64 = 1 << 30;
const MAX_TOGETHER: u64 = 4 << 30;

type Identity = (u64, u64);

#[derive(Default)]
pub struct Files {
    sizes: HashMap<Identity, u64>,
    loaded: HashMap<Identity, Arc<Vec<u8>>>,
    rows: HashMap<PathBuf, Arc<Rows>>,
    recordings: HashMap<PathBuf, Rc<Recording>>,
    identities: HashMap<[PathBuf; 2], tls::Identity>,
    authorities: HashMap<PathBuf, Authorities>,
    inputs: Vec<InputFile>,
}

impl Files {
    /// The bytes of a body, or of a piece of a line.
    pub fn bytes(&mut self, path: &Path) -> Parsed<Arc<Vec<u8>>> {
        let about = self.admit(path)?;
        let bytes = self.load(path, &about)?;
        if !self.inputs.iter().any(|it| it.path == path) {
            self.note(path, &Sha256::digest(&**bytes), bytes.len());
        }
        Ok(bytes)
    }

    pub fn rows(&mut self, path: &Path) -> Parsed<Arc<Rows>> {
        if !self.rows.contains_key(path) {
            let size = regular(path, csv::MAX_BYTES, "256 MiB")?.len();
            let bytes = read(path, size, csv::MAX_BYTES).map_err(|it| unreadable(path, it))?;
            let rows = csv::parse(path, &bytes)?;
            self.note(path, &Sha256::digest(&bytes), rows.memory());
            self.rows.insert(path.into(), rows.into());
        }
        Ok(self.rows[path].clone())
    }

    pub fn recording(&mut self, path: &Path) -> Parsed<Rc<Recording>> {
        if !self.recordings.contains_key(path) {
            let recording = Recording::read(path)?;
            self.note(path, &recording.capture.sha256, recording.store.len());
            self.recordings.insert(path.into(), recording.into());
        }
        Ok(self.recordings[path].clone())
    }

    /// No digest is taken of these files, nor of authorities', since any of them may hold a key.
    pub fn identity(
        &mut self,
        cert: &Path,
        key: &Path,
    ) -> std::result::Result<tls::Identity, BadIdentity> {
        let paths = [cert, key].map(PathBuf::from);
        if !self.identities.contains_key(&paths) {
            (self.identities).insert(paths.clone(), tls::Identity::load(cert, key)?);
        }
        Ok(self.identities[&paths].clone())
    }

    pub fn authorities(&mut self, path: &Path) -> Parsed<Authorities> {
        if !self.authorities.contains_key(path) {
            (self.authorities).insert(path.into(), Authorities::load(path)?);
        }
        Ok(self.authorities[path].clone())
    }

    /// Fills in the bytes of each [`Content::File`]. None is read until all are known to fit.
    pub fn load_streams(&mut self, document: &Document, all: &mut [Population]) -> Result<()> {
        let mut wanted = Vec::new();
        for (population, keys) in all.iter_mut().zip(&document.population.0) {
            if let Protocol::Bulk {
                content: Content::File(path, bytes),
                ..
            } = &mut population.workload.protocol
            {
                let key = keys.workload.file.or(&document.workload.file);
                let about = self.admit(path).map_err(|problem| key.error(problem))?;
                wanted.push((key, path, about, bytes));
            }
        }
        for (key, path, about, bytes) in wanted {
            *bytes = self
                .load(path, &about)
                .map_err(|problem| key.error(problem))?;
        }
        Ok(())
    }

    /// All but `bulk`'s and TLS's, in the order of their first use.
    pub fn into_inputs(mut self, document: &Document) -> Vec<InputFile> {
        for (path, digest) in document.sha256.get().unwrap_or_default() {
            for file in self.inputs.iter_mut().filter(|it| it.path == path) {
                file.has_changed = !digest.eq_ignore_ascii_case(&file.sha256);
            }
        }
        self.inputs
    }

    fn note(&mut self, path: &Path, digest: &[u8], memory: usize) {
        self.inputs.push(InputFile {
            path: path.into(),
            sha256: to_hex(digest),
            memory: memory as u64,
            has_changed: false,
        });
    }

    fn admit(&mut self, path: &Path) -> Parsed<Metadata> {
        let about = regular(path, MAX_EACH, "1 GiB")?;
        self.sizes.insert(identity(&about), about.len());
        match self.sizes.values().sum::<u64>() {
            ..=MAX_TOGETHER => Ok(about),
            _ => Err("a scenario's files may be at most 4 GiB together".into()),
        }
    }

    fn load(&mut self, path: &Path, about: &Metadata) -> Parsed<Arc<Vec<u8>>> {
        if let Some(known) = self.loaded.get(&identity(about)) {
            return Ok(known.clone());
        }
        let bytes = Arc::new(read(path, about.len(), MAX_EACH).map_err(|it| unreadable(path, it))?);
        self.loaded.insert(identity(about), bytes.clone());
        Ok(bytes)
    }
}

fn identity(about: &Metadata) -> Identity {
    (about.dev(), about.ino())
}

fn unreadable(path: &Path, error: io::Error) -> String {
    format!("cannot read {}: {error}", path.display())
}

/// `limit` is `most` in words.
fn regular(path: &Path, most: u64, limit: &str) -> Parsed<Metadata> {
    let about = path.metadata().map_err(|error| unreadable(path, error))?;
    match about.is_file() && about.len() <= most {
        true => Ok(about),
        false => Err(format!(
            "{} must be a regular file of at most {limit}",
            path.display()
        )),
    }
}

/// A file may outgrow its `size`, and those in /proc give theirs as 0.
fn read(path: &Path, size: u64, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(size as usize)?;
    match File::open(path)?.take(most + 1).read_to_end(&mut bytes)? as u64 <= most {
        true => Ok(bytes),
        false => Err(io::Error::other("it has grown beyond its limit")),
    }
}
