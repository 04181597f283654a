//! Finds the file for a path, and never one outside the root. This blocks.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use covey_config::StaticFiles;
use covey_router::path::decode_where;

use crate::fault::{Failure, Fault, is_exhaustion};

pub(super) enum Located {
    File(Box<Found>),
    /// A folder with an index, asked for without its slash.
    Folder,
}

pub(super) struct Found {
    pub file: File,
    pub metadata: Metadata,
    pub content_type: String,
    pub is_fallback: bool,
}

/// `path` is in canonical form.
pub(super) fn locate(config: &StaticFiles, path: &[u8], has_slash: bool) -> Result<Located, Failure> {
    // Resolved for each request, so that a deployment can swap a link to the root.
    let root = config
        .root
        .canonicalize()
        .map_err(|error| Fault::FileUnreadable.because(format_args!("{}: {error}", config.root.display())))?;
    let wanted = root.join(relative_path(path)?);
    let found = match wanted.is_dir() {
        true => open(config, &root, &wanted.join(&config.index))
            .map(|index| if has_slash { Located::File(index) } else { Located::Folder }),
        false if has_slash => Err(Fault::NotFound.into()),
        false => open(config, &root, &wanted).map(Located::File),
    };
    match (found, &config.fallback) {
        (Err(Failure { fault: Fault::NotFound, .. }), Some(fallback)) => {
            Ok(Located::File(Found { is_fallback: true, ..*open(config, &root, &root.join(fallback))? }.into()))
        }
        (found, _) => found,
    }
}

fn relative_path(path: &[u8]) -> Result<PathBuf, Fault> {
    let decode = |name: &[u8]| {
        let name = decode_where(name, |_| true);
        // Names that start with a dot are `..`, `.git` and `.env`.
        let is_hidden = name.starts_with(b".") && name != b".well-known";
        match is_hidden || name.iter().any(|byte| b"/\\\0".contains(byte)) {
            true => Err(Fault::NotFound),
            false => Ok(OsStr::from_bytes(&name).to_owned()),
        }
    };
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).map(decode).collect()
}

fn open(config: &StaticFiles, root: &Path, path: &Path) -> Result<Box<Found>, Failure> {
    let real = path.canonicalize().map_err(failure)?;
    let is_allowed =
        |path: &Path| config.allowed_extensions.is_empty() || config.allowed_extensions.contains(&extension(path));
    if !real.starts_with(root) || !is_allowed(path) || !is_allowed(&real) {
        return Err(Fault::Forbidden.into());
    }
    // Opening a pipe would wait for ever.
    if !real.is_file() {
        return Err(Fault::NotFound.into());
    }
    let file = File::open(&real).map_err(failure)?;
    let metadata = file.metadata().map_err(failure)?;
    Ok(Found { file, metadata, content_type: content_type(config, &extension(path)), is_fallback: false }.into())
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}

fn content_type(config: &StaticFiles, extension: &str) -> String {
    let configured = config.mime_types.iter().find(|(listed, _)| listed == extension).map(|(_, media)| media.clone());
    configured.unwrap_or_else(|| {
        match mime_guess::from_ext(extension).first_raw().unwrap_or("application/octet-stream") {
            text if text.starts_with("text/") => format!("{text}; charset=utf-8"),
            other => other.to_owned(),
        }
    })
}

fn failure(error: io::Error) -> Failure {
    use io::ErrorKind::{InvalidFilename, NotADirectory, NotFound, PermissionDenied};
    match error.kind() {
        NotFound | NotADirectory | InvalidFilename => Fault::NotFound.into(),
        PermissionDenied => Fault::Forbidden.into(),
        _ if error.raw_os_error() == Some(nix::libc::ELOOP) => Fault::NotFound.into(),
        _ if is_exhaustion(&error) => Fault::Overloaded.because(error),
        _ => Fault::FileUnreadable.because(error),
    }
}
