//! `log.file`, which is rotated by size.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

const MAX_LEN: u64 = 10 << 20;
const OLDER_FILES: u32 = 9;

/// Opens the file anew for each batch of lines, so that it may be moved or deleted at any time.
pub struct LogFile {
    path: PathBuf,
    has_failed: bool,
}

impl LogFile {
    pub fn create(path: &Path) -> io::Result<Self> {
        let log = Self { path: path.into(), has_failed: false };
        log.open().map(|_| log)
    }

    fn open(&self) -> io::Result<File> {
        self.path.parent().map(fs::create_dir_all).transpose()?;
        File::options().create(true).append(true).open(&self.path)
    }

    fn older(&self, number: u32) -> PathBuf {
        self.path.with_added_extension(number.to_string())
    }

    fn append(&self, lines: &[u8]) -> io::Result<usize> {
        let is_full = |file: fs::Metadata| file.is_file() && file.len() + lines.len() as u64 > MAX_LEN;
        // On Windows a viewer can hold the file. It then grows until the viewer lets go, and the older ones stay.
        if fs::metadata(&self.path).is_ok_and(is_full) && fs::rename(&self.path, self.older(0)).is_ok() {
            for number in (0..OLDER_FILES).rev() {
                let _ = fs::rename(self.older(number), self.older(number + 1));
            }
        }
        self.open()?.write(lines)
    }
}

impl Write for LogFile {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let written = self.append(lines);
        if let (Err(error), false) = (&written, self.has_failed) {
            let _ = writeln!(io::stderr(), "log.file: cannot write to {}: {error}", self.path.display());
        }
        self.has_failed = written.is_err();
        written
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_newest_files_are_kept() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("logs/arcgate.log");
        let mut log = LogFile::create(&path).unwrap();
        for number in 0..12 {
            log.write_all(&[number]).unwrap();
            log.open().unwrap().set_len(MAX_LEN).unwrap();
        }
        let first_byte = |path| fs::read(path).unwrap()[0];
        assert_eq!([log.path.clone(), log.older(1), log.older(9)].map(first_byte), [11, 10, 2]);
        assert_eq!(fs::read_dir(path.parent().unwrap()).unwrap().count(), 10);
    }
}
