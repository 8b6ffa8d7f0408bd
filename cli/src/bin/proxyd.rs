fn main() -> std::process::ExitCode {
    crackbox_cli::proxyd()
}
