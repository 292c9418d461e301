//! A file that a result goes to: checked before the run, and never left half written.

use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use freshet_base::error::{Error, Result};
use tempfile::NamedTempFile;

use super::console::Console;

pub struct Output {
    /// The flag and the path, as the user gave them.
    name: String,
    target: Target,
}

enum Target {
    Stdout,
    Stderr,
    /// A pipe or a device, which cannot be replaced.
    Stream(File),
    File(PathBuf),
}

impl Output {
    /// Makes sure that `path` can be written and is none of the `inputs`. `-` is standard output.
    pub fn open(flag: &str, path: &Path, inputs: &[&Path]) -> Result<Self> {
        let name = format!("{flag} {}", path.display());
        let target = Target::open(path, inputs)
            .map_err(|error| Error::Usage(format!("{name}: cannot write there: {error}")))?;
        Ok(Self { name, target })
    }

    pub fn is_stdout(&self) -> bool {
        matches!(self.target, Target::Stdout)
    }

    /// Whether what is written to one would replace, or be mixed with, what is written to the other.
    fn collides_with(&self, other: &Self) -> bool {
        let whole = |path: &Path| Some(folder(path).canonicalize().ok()?.join(path.file_name()?));
        match (&self.target, &other.target) {
            (Target::Stdout, Target::Stdout) => true,
            (Target::File(a), Target::File(b)) => whole(a) == whole(b),
            _ => false,
        }
    }

    pub fn write(self, text: &[u8]) -> Result<()> {
        let written = match self.target {
            Target::Stdout => io::stdout().write_all(text),
            Target::Stderr => io::stderr().write_all(text),
            Target::Stream(mut stream) => stream.write_all(text),
            Target::File(path) => replace(&path, text),
        };
        match written {
            // A reader that has left, as `head` does, wanted no more.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Error::Machine(format!(
                "{}: the result was not written: {error}",
                self.name
            ))),
            _ => Ok(()),
        }
    }
}

/// For what is written while the run lasts.
impl Output {
    pub fn is_terminal(&self) -> bool {
        match &self.target {
            Target::Stdout => io::stdout().is_terminal(),
            Target::Stderr => io::stderr().is_terminal(),
            Target::Stream(stream) => stream.is_terminal(),
            Target::File(_) => false,
        }
    }

    /// Its name, and the file, which is emptied now.
    pub fn into_stream(self) -> Result<(String, File)> {
        let file = match self.target {
            Target::Stdout => Console::Stdout.duplicate(),
            Target::Stderr => Console::Stderr.duplicate(),
            Target::Stream(stream) => Ok(stream),
            Target::File(path) => File::create(path),
        };
        let failed = |error| Error::Usage(format!("{}: cannot write there: {error}", self.name));
        let file = file.map_err(failed)?;
        Ok((self.name, file))
    }
}

/// Refuses outputs that go to the same place. Text for people gets standard output if none has it.
pub fn share_out<'a>(outputs: impl Iterator<Item = &'a Output>) -> Result<Console> {
    let outputs: Vec<&Output> = outputs.collect();
    for (index, output) in outputs.iter().enumerate() {
        if let Some(other) = outputs[..index].iter().find(|it| it.collides_with(output)) {
            let (first, second) = (&other.name, &output.name);
            return Err(Error::Usage(format!(
                "{first} and {second} go to the same place: give each its own"
            )));
        }
    }
    Ok(match outputs.iter().any(|output| output.is_stdout()) {
        true => Console::Stderr,
        false => Console::Stdout,
    })
}

impl Target {
    fn open(path: &Path, inputs: &[&Path]) -> io::Result<Self> {
        if path == Path::new("-") {
            return Ok(Self::Stdout);
        }
        let about = match path.metadata() {
            Ok(about) => about,
            Err(error) if error.kind() == ErrorKind::NotFound => return Self::file(follow(path)),
            Err(error) => return Err(error),
        };
        let is = |other: io::Result<Metadata>| {
            other.is_ok_and(|other| (other.dev(), other.ino()) == (about.dev(), about.ino()))
        };
        if is(describe(io::stdout())) {
            return Ok(Self::Stdout);
        }
        if is(describe(io::stderr())) {
            return Ok(Self::Stderr);
        }
        if about.is_file() && inputs.iter().any(|input| is(input.metadata())) {
            return Err(io::Error::other("this run reads that file"));
        }
        let stream = OpenOptions::new().append(true).open(path)?;
        match path.canonicalize() {
            Ok(path) if about.is_file() => Self::file(path),
            _ => Ok(Self::Stream(stream)),
        }
    }

    fn file(path: PathBuf) -> io::Result<Self> {
        if path.as_os_str().as_encoded_bytes().ends_with(b"/") || path.file_name().is_none() {
            return Err(io::Error::other("name a file, not a folder"));
        }
        // Without the draft's own name, which would only puzzle.
        draft_beside(&path).map_err(|error| match error.kind() {
            ErrorKind::NotFound => io::Error::other("its folder does not exist"),
            kind => kind.into(),
        })?;
        Ok(Self::File(path))
    }
}

fn describe(stream: impl AsFd) -> io::Result<Metadata> {
    File::from(stream.as_fd().try_clone_to_owned()?).metadata()
}

/// Where `path` leads, if it is a link to a file that does not exist yet.
fn follow(path: &Path) -> PathBuf {
    fs::read_link(path).map_or(path.into(), |target| follow(&folder(path).join(target)))
}

fn folder(path: &Path) -> &Path {
    let parent = path.parent().filter(|parent| *parent != Path::new(""));
    parent.unwrap_or(Path::new("."))
}

fn draft_beside(path: &Path) -> io::Result<NamedTempFile> {
    let mode = (path.metadata()).map_or(Permissions::from_mode(0o666), |old| old.permissions());
    (tempfile::Builder::new()
        .prefix(".freshet")
        .permissions(mode))
    .tempfile_in(folder(path))
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut draft = draft_beside(path)?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    match draft.persist(path) {
        Ok(_) => Ok(()),
        // A file that is mounted by itself, as in a container, cannot be replaced.
        Err(failed) if failed.error.kind() == ErrorKind::ResourceBusy => fs::write(path, bytes),
        Err(failed) => Err(failed.error),
    }
}
