//! Files that hold keys, tokens or config with secrets in it.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

/// Far more than any key or token.
const MAX_BYTES: u64 = 4096;

/// Without a byte-order mark.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::Error::other("it is too large to be a key or a token"));
    }
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).into())
}

pub fn warn_if_exposed(path: &Path) {
    if path.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o004 != 0) {
        tracing::warn!("any user can read the secret in {}; chmod 600 it", path.display());
    }
}

/// Only its owner can read the file. Whatever was at `path` stays until the new content is on disk and reads back the same.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let draft = path.with_added_extension(format!("{:x}.new", rand::random::<u32>()));
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.write_all(content)?;
        file.sync_all()?;
        if fs::read(&draft)? != content {
            return Err(io::Error::other("it does not read back as it was written"));
        }
        fs::rename(&draft, path)?;
        File::open(path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new(".")))?.sync_all()
    };
    write().inspect_err(|_| _ = fs::remove_file(&draft))
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
