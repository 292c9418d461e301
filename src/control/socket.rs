//! The control socket's place among the files.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use freshet_base::error::{Error, Result};
use rustix::fs::{Mode, fchmod};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// `sun_path`, less the zero that ends it.
const LONGEST_PATH: usize = 107;
const BACKLOG: i32 = 128;

/// A socket that only its owner can use. Its file is removed when it is dropped.
pub struct Socket {
    path: PathBuf,
    /// While this is open, no other file can have `identity`.
    listener: UnixListener,
    identity: (u64, u64),
}

impl Socket {
    /// It takes the place of a socket on which nothing listens, and of nothing else.
    pub fn bind(path: &Path) -> Result<Self> {
        Self::try_bind(path).map_err(|error| {
            let (path, cause) = match error.kind() {
                ErrorKind::NotFound => (path.display(), "its folder does not exist".into()),
                _ => (path.display(), error.to_string()),
            };
            Error::Usage(format!("--control {path}: cannot listen there: {cause}"))
        })
    }

    fn try_bind(path: &Path) -> io::Result<Self> {
        Self::check_length(path)?;
        let (address, socket) = (SocketAddrUnix::new(path)?, open()?);
        // Linux makes the file with the socket's mode, so others never have a moment to connect.
        fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
        match net::bind(&socket, &address) {
            Err(Errno::ADDRINUSE) => {
                remove_stale(path, &address)?;
                net::bind(&socket, &address)?;
            }
            bound => bound?,
        }
        net::listen(&socket, BACKLOG)?;
        Ok(Self {
            identity: identity(&path.symlink_metadata()?),
            path: path.into(),
            listener: socket.into(),
        })
    }

    pub fn check_length(path: &Path) -> io::Result<()> {
        match path.as_os_str().len() {
            ..=LONGEST_PATH => Ok(()),
            length => Err(io::Error::other(format!(
                "a socket's path may have {LONGEST_PATH} bytes, and this has {length}"
            ))),
        }
    }

    pub fn listener(&self) -> io::Result<UnixListener> {
        self.listener.try_clone()
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // The file may have been replaced since, as by another run's.
        if (self.path.symlink_metadata()).is_ok_and(|it| identity(&it) == self.identity) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn open() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None);
    Ok(socket?)
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

fn remove_stale(path: &Path, address: &SocketAddrUnix) -> io::Result<()> {
    if !path.symlink_metadata()?.file_type().is_socket() {
        let problem = "it exists, and is not a socket. Give another path";
        return Err(io::Error::other(problem));
    }
    match net::connect(open()?, address) {
        Err(Errno::CONNREFUSED) => fs::remove_file(path),
        // A full queue, or a socket of another type, has an owner too.
        Ok(()) | Err(Errno::AGAIN | Errno::PROTOTYPE) => Err(io::Error::other(
            "another process listens on it. Give each run its own",
        )),
        Err(error) => Err(error.into()),
    }
}
