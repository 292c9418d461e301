//! Where a memif control socket is: at a path, or after `@` in the abstract namespace.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

#[derive(Debug, Clone)]
pub struct Address(pub PathBuf);

impl Address {
    pub fn file(&self) -> Option<&Path> {
        self.abstract_name().is_none().then_some(&self.0)
    }

    pub fn connect(&self) -> io::Result<OwnedFd> {
        let socket = new_socket()?;
        net::connect(&socket, &self.resolve()?)?;
        Ok(socket)
    }

    pub fn listen(&self) -> io::Result<Listener> {
        let socket = new_socket()?;
        net::bind(&socket, &self.resolve()?)?;
        net::listen(&socket, 16)?;
        let file = self.file().map(Path::to_owned);
        Ok(Listener { socket, file })
    }

    fn abstract_name(&self) -> Option<&[u8]> {
        self.0.as_os_str().as_bytes().strip_prefix(b"@")
    }

    fn resolve(&self) -> io::Result<SocketAddrUnix> {
        Ok(match self.abstract_name() {
            Some(name) => SocketAddrUnix::new_abstract_name(name)?,
            None => SocketAddrUnix::new(&self.0)?,
        })
    }
}

/// Nothing on these sockets blocks, so the relay can always be stopped.
const FLAGS: SocketFlags = SocketFlags::CLOEXEC.union(SocketFlags::NONBLOCK);

fn new_socket() -> io::Result<OwnedFd> {
    let (family, kind) = (AddressFamily::UNIX, SocketType::SEQPACKET);
    Ok(net::socket_with(family, kind, FLAGS, None)?)
}

/// Removes its file when dropped.
#[derive(Debug)]
pub struct Listener {
    pub socket: OwnedFd,
    file: Option<PathBuf>,
}

impl Listener {
    pub fn accept(&self) -> io::Result<OwnedFd> {
        Ok(net::accept_with(&self.socket, FLAGS)?)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(file) = &self.file {
            let _ = std::fs::remove_file(file);
        }
    }
}
