#![no_main]

libfuzzer_sys::fuzz_target!(init: tapefs_fuzz::SLDC.plant(), |input: &[u8]| {
    (tapefs_fuzz::SLDC.run)(input);
});
