//! Ends a line of the log that a full disk tore, so that the next line starts on its own.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

pub struct WholeLines<W> {
    output: W,
    /// Where the output can be read back, if it is a file.
    path: PathBuf,
    /// Whether the last batch was written whole. Of an earlier process's last batch, nothing is known.
    is_known_whole: bool,
    wrote_part_of_line: bool,
}

impl<W: Write> WholeLines<W> {
    pub fn new(output: W, path: &Path) -> Self {
        Self { output, path: path.into(), is_known_whole: false, wrote_part_of_line: false }
    }

    pub fn write_lines(&mut self, lines: &[u8]) -> io::Result<()> {
        // The file itself is asked first, because someone may have emptied or moved it to make room.
        let is_torn = !self.is_known_whole && ends_within_line(&self.path).unwrap_or(self.wrote_part_of_line);
        self.is_known_whole = false;
        if is_torn {
            self.write_all(b"\n")?;
        }
        self.write_all(lines)?;
        self.is_known_whole = true;
        Ok(())
    }
}

impl<W: Write> Write for WholeLines<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = self.output.write(bytes)?;
        if let Some(last) = bytes[..length].last() {
            self.wrote_part_of_line = *last != b'\n';
        }
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// None for a pipe, a terminal, or a file that cannot be read.
fn ends_within_line(path: &Path) -> Option<bool> {
    let length = fs::metadata(path).ok().filter(fs::Metadata::is_file)?.len();
    let Some(last) = length.checked_sub(1) else { return Some(false) };
    let (mut file, mut byte) = (File::open(path).ok()?, [0]);
    file.seek(SeekFrom::Start(last)).and_then(|_| file.read_exact(&mut byte)).ok()?;
    Some(byte != *b"\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_output_that_cannot_be_read_back_gets_a_line_end_only_after_part_of_a_line() {
        for (room, expected) in [(0, "c\n"), (1, "a\nc\n"), (2, "a\nc\n"), (3, "a\nb\nc\n")] {
            let (mut first, mut second) = (vec![0; room], vec![0; expected.len() - room]);
            let mut log = WholeLines::new(&mut first[..], Path::new(""));
            assert!(log.write_lines(b"a\nb\n").is_err());
            log.output = &mut second[..];
            log.write_lines(b"c\n").unwrap();
            assert_eq!([first, second].concat(), expected.as_bytes());
        }
    }
}
