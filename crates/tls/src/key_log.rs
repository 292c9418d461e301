//! The secrets that rustls gives out: for a KeyUpdate after it has been dropped, and for Wireshark.

use std::fmt::{self, Write as _};
use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::channel::Secret;

/// A client's first, and then a server's.
const TRAFFIC_SECRETS: [&str; 2] = ["CLIENT_TRAFFIC_SECRET_0", "SERVER_TRAFFIC_SECRET_0"];

/// In the format of SSLKEYLOGFILE. Each line is one write at the file's end, so processes may share it.
#[derive(Debug)]
pub(crate) struct KeyLogFile {
    file: File,
    path: PathBuf,
    pub error: OnceLock<String>,
}

impl KeyLogFile {
    pub fn open(path: &Path) -> Result<Self, String> {
        let open = || {
            let file = (File::options().append(true).create(true).mode(0o600)).open(path)?;
            if file.metadata()?.is_file() {
                file.set_permissions(Permissions::from_mode(0o600))?;
            }
            Ok(file)
        };
        Ok(Self {
            file: open().map_err(|error| unwritable(path, &error))?,
            path: path.into(),
            error: OnceLock::new(),
        })
    }

    fn add(&self, label: &str, random: &[u8], secret: &[u8]) {
        let mut line = String::from(label);
        for field in [random, secret] {
            line.push(' ');
            field.iter().for_each(|it| _ = write!(line, "{it:02x}"));
        }
        line.push('\n');
        if let Err(error) = (&self.file).write_all(line.as_bytes()) {
            self.error.get_or_init(|| unwritable(&self.path, &error));
        }
    }
}

fn unwritable(path: &Path, error: &io::Error) -> String {
    format!("cannot write the key log {}: {error}", path.display())
}

/// One worker's. It works on one handshake at a time, which takes its secrets before the next.
#[derive(Default)]
pub(crate) struct Secrets {
    pub file: Option<Arc<KeyLogFile>>,
    latest: Mutex<[Option<Secret>; 2]>,
}

impl Secrets {
    pub fn new(file: Option<Arc<KeyLogFile>>) -> Self {
        Self {
            file,
            ..Self::default()
        }
    }

    /// Moves any that are new into `kept`.
    pub fn take(&self, kept: &mut [Secret; 2]) {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        for (kept, new) in kept.iter_mut().zip(&mut *latest) {
            *kept = new.take().unwrap_or(*kept);
        }
    }
}

impl rustls::KeyLog for Secrets {
    fn log(&self, label: &str, random: &[u8], secret: &[u8]) {
        if let Some(side) = TRAFFIC_SECRETS.iter().position(|it| *it == label) {
            self.latest.lock().unwrap_or_else(PoisonError::into_inner)[side] =
                Some(Secret::new(secret));
        }
        if let Some(file) = &self.file {
            file.add(label, random, secret);
        }
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Secrets").finish_non_exhaustive()
    }
}
