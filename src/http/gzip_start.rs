//! Inflates the first few bytes of a gzip stream (RFC 1951, RFC 1952), and no more.
//!
//! A library first builds tables that pay off over kilobytes. For the few dozen bytes that tell data
//! from a rejection, reading each code bit by bit takes under half the time.

/// What web servers write: deflate, and no name or comment. Six more bytes follow.
const BARE_HEADER: &[u8] = b"\x1f\x8b\x08\x00";
const END_OF_BLOCK: usize = 256;
const LITERALS_AND_LENGTHS: usize = 288;
const DISTANCES: usize = 32;
/// The order in which a block lists the code that spells its other two.
const LISTED: [usize; 19] = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];

/// As much of the first block as `stream` holds and `room` takes, which may be nothing.
/// A corrupt stream may give nonsense.
pub fn inflate<'a>(stream: &[u8], room: &'a mut [u8]) -> &'a [u8] {
    let mut written = 0;
    let deflated = stream.strip_prefix(BARE_HEADER).and_then(|rest| rest.get(6..)).unwrap_or_default();
    Bits { bytes: deflated, position: 0 }.block(room, &mut written);
    &room[..written]
}

/// A canonical Huffman code.
struct Code<const SYMBOLS: usize> {
    /// How many symbols have each length.
    counts: [u16; 16],
    /// In the order of their codes.
    symbols: [u16; SYMBOLS],
}

impl<const SYMBOLS: usize> Code<SYMBOLS> {
    fn of(lengths: &[u8]) -> Self {
        let used = || lengths.iter().map(|&length| usize::from(length)).zip(0..).filter(|(length, _)| *length > 0);
        let (mut code, mut next) = (Self { counts: [0; 16], symbols: [0; SYMBOLS] }, [0; 16]);
        used().for_each(|(length, _)| code.counts[length] += 1);
        (1..16).for_each(|length| next[length] = next[length - 1] + usize::from(code.counts[length - 1]));
        for (length, symbol) in used() {
            code.symbols[next[length]] = symbol;
            next[length] += 1;
        }
        code
    }
}

struct Bits<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl Bits<'_> {
    /// At least the next 25.
    fn ahead(&self) -> Option<usize> {
        let word = self.bytes.get(self.position / 8..)?.first_chunk()?;
        Some((u32::from_le_bytes(*word) >> (self.position % 8)) as usize)
    }

    fn number(&mut self, width: usize) -> Option<usize> {
        let number = self.ahead()? & ((1 << width) - 1);
        self.position += width;
        Some(number)
    }

    fn symbol<const SYMBOLS: usize>(&mut self, code: &Code<SYMBOLS>) -> Option<usize> {
        let (bits, mut rank, mut shorter) = (self.ahead()?, 0, 0);
        for length in 1..16 {
            let count = usize::from(code.counts[length]);
            // The place of the bits so far among the codes of this length.
            rank = 2 * rank + (bits >> (length - 1) & 1);
            if rank < count {
                self.position += length;
                return Some(code.symbols[shorter + rank].into());
            }
            rank -= count;
            shorter += count;
        }
        None
    }

    /// Fills in the code lengths of a block, and tells where those of its distances lie.
    fn lengths(&mut self, lengths: &mut [u8]) -> Option<std::ops::Range<usize>> {
        match self.number(3)? >> 1 {
            1 => {
                for (symbols, length) in [(0..288, 8), (144..256, 9), (256..280, 7), (288..320, 5)] {
                    lengths[symbols].fill(length);
                }
                return Some(LITERALS_AND_LENGTHS..lengths.len());
            }
            2 => {}
            _ => return None,
        }
        let start = 257 + self.number(5)?;
        let (end, mut spelling) = (start + 1 + self.number(5)?, [0; LISTED.len()]);
        for &symbol in &LISTED[..4 + self.number(4)?] {
            spelling[symbol] = self.number(3)? as u8;
        }
        let (spelling, mut at) = (Code::<{ LISTED.len() }>::of(&spelling), 0_usize);
        while at < end {
            at += match self.symbol(&spelling)? {
                16 => {
                    let (previous, times) = (lengths[at.checked_sub(1)?], 3 + self.number(2)?);
                    lengths.get_mut(at..at + times)?.fill(previous);
                    times
                }
                17 => 3 + self.number(3)?,
                18 => 11 + self.number(7)?,
                length => {
                    lengths[at] = length as u8;
                    1
                }
            };
        }
        Some(start..end)
    }

    /// A length or a distance, less its least value. With each `step` symbols, one more bit follows.
    fn span(&mut self, symbol: usize, step: usize) -> Option<usize> {
        let Some(width) = (symbol / step).checked_sub(1) else { return Some(symbol) };
        Some(((step + symbol % step) << width) + self.number(width)?)
    }

    fn block(&mut self, room: &mut [u8], written: &mut usize) -> Option<()> {
        let mut lengths = [0; LITERALS_AND_LENGTHS + DISTANCES];
        let of_distances = self.lengths(&mut lengths)?;
        let main = Code::<LITERALS_AND_LENGTHS>::of(&lengths[..of_distances.start]);
        let distances = Code::<DISTANCES>::of(&lengths[of_distances]);
        while *written < room.len() {
            let length = match self.symbol(&main)? {
                literal @ ..END_OF_BLOCK => {
                    room[*written] = literal as u8;
                    *written += 1;
                    continue;
                }
                END_OF_BLOCK => break,
                285 => 258,
                symbol => 3 + self.span(symbol - 257, 4)?,
            };
            let distance = self.symbol(&distances).and_then(|symbol| self.span(symbol, 2))? + 1;
            for at in *written..room.len().min(*written + length) {
                room[at] = room[at.checked_sub(distance)?];
                *written += 1;
            }
        }
        Some(())
    }
}
