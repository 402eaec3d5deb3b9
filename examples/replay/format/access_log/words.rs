//! Takes a line apart from the left, and says what was expected where that fails.

use super::expected;

#[derive(Clone, Copy)]
pub struct Words<'a> {
    rest: &'a [u8],
}

impl<'a> Words<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Words { rest: text.trim_ascii() }
    }

    pub fn rest(self) -> &'a [u8] {
        self.rest
    }

    /// Takes the next word, which must pass `test`. `what` describes such a word.
    pub fn expect(&mut self, what: &str, test: impl Fn(&[u8]) -> bool) -> Result<&'a [u8], String> {
        let before = self.rest;
        self.next().filter(|word| test(word)).ok_or_else(|| expected(what, before))
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let end = self.rest.iter().position(u8::is_ascii_whitespace).unwrap_or(self.rest.len());
        let (word, rest) = self.rest.split_at(end);
        self.rest = rest.trim_ascii_start();
        (!word.is_empty()).then_some(word)
    }
}

/// Returns what stands before and after the first `mark`.
pub fn split_once<'a>(text: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let start = text.windows(mark.len()).position(|bytes| bytes == mark)?;
    Some((&text[..start], &text[start + mark.len()..]))
}
