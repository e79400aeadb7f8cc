//! Writes two files to a new cartridge as tar would, and finds the second again.
//!
//!     cargo run -p tapecore --example round_trip -- FOLDER [MEDIA]

use std::error::Error;
use std::path::Path;
use std::sync::Arc;

use tapecore::{Block, Cartridge, Drive, Folder, Found, Partition, Specification, Tape};

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let path = arguments.next().ok_or("name a new folder for the cartridge")?;
    let media = arguments.next().as_deref().unwrap_or("lto9").parse()?;

    Folder::create(Path::new(&path))?;
    let folder = Arc::new(Folder::open(Path::new(&path))?);
    let cartridge = Cartridge::create(folder, Specification::new(media))?;
    let mut tape = Tape::open(Drive::new(cartridge))?;

    for file in ["the first file", "the second file"] {
        tape.write(file.as_bytes())?;
        tape.write_filemark()?;
    }
    tape.flush()?;

    tape.locate(Partition(0), Block(0))?;
    tape.next_filemark()?;
    while let Found::Record(record) = tape.read(1024)? {
        println!("{}", String::from_utf8_lossy(&record));
    }
    println!("a real {media} drive would have taken {:.0} s", tape.statistics()?.tape_seconds);
    Ok(())
}
