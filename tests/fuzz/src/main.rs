//! Hands libFuzzer's inputs to the property that this binary is named for.

#![no_main]

#[path = "../../properties/parsers/mod.rs"]
mod parsers;

libfuzzer_sys::fuzz_target!(|input: &[u8]| parsers::named(env!("CARGO_BIN_NAME"))(input));
