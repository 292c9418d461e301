//! The socket files where memif and vhost peers meet.

use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

use freshet_base::error::{Error, Result};
use rustix::fs::{Access, access};

/// How long the side that connects waits for the other to listen.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
pub(super) const RETRY: Duration = Duration::from_millis(20);

/// `sun_path` without its terminator.
const LONGEST_PATH: usize = 107;

pub(super) fn check_length(path: &Path) -> Result<()> {
    if path.as_os_str().len() <= LONGEST_PATH {
        return Ok(());
    }
    Err(Error::Usage(format!(
        "the socket path {} is too long: choose one of at most {LONGEST_PATH} bytes",
        path.display()
    )))
}

/// Whether a process listens at `path`. A datagram socket is turned away for its type before the
/// listener hears of it, so asking disturbs nobody.
pub(super) fn is_live(path: &Path) -> Result<bool> {
    let shown = path.display();
    if path.metadata().is_ok_and(|it| !it.file_type().is_socket()) {
        return Err(Error::Machine(format!(
            "{shown} exists and is not a socket: choose another path"
        )));
    }
    let Err(error) = UnixDatagram::unbound().and_then(|socket| socket.connect(path)) else {
        return Ok(true);
    };
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => Ok(false),
        _ if error.raw_os_error() == Some(libc::EPROTOTYPE) => Ok(true),
        _ => Err(Error::Machine(format!(
            "cannot use the socket {shown}: {error}. \
             Run both sides as one user, or choose another path"
        ))),
    }
}

/// Makes `path` free to listen at, removing a socket that a dead process left.
pub(super) fn make_way(path: &Path) -> Result<()> {
    let shown = path.display();
    if is_live(path)? {
        return Err(Error::Machine(format!(
            "another process is listening on {shown}: stop it, or choose another path"
        )));
    }
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty());
    let cleared = access(folder.unwrap_or(Path::new(".")), Access::WRITE_OK)
        .map_err(std::io::Error::from)
        .and_then(|()| match path.exists() {
            true => std::fs::remove_file(path),
            false => Ok(()),
        });
    cleared.map_err(|error| {
        Error::Machine(format!(
            "cannot create the socket {shown}: {error}. Choose a folder that you may write to"
        ))
    })
}

/// The error for a listener that never came.
pub(super) fn nobody_listens(path: &Path) -> Error {
    Error::Machine(format!(
        "nobody has listened on {} for {} s: start the other side, with the same path",
        path.display(),
        PATIENCE.as_secs()
    ))
}
