#![no_main]

libfuzzer_sys::fuzz_target!(init: tapefs_fuzz::DATA_SET.plant(), |input: &[u8]| {
    (tapefs_fuzz::DATA_SET.run)(input);
});
