package monitor

import (
	"log/slog"
	"strings"
	"testing"
)

func TestOnlyFileSystemsOfNoteDrawAWarning(t *testing.T) {
	for dir, want := range map[string]string{"/dev/shm": "file_system=tmpfs", "/proc": "", "/no/such/folder": ""} {
		var log strings.Builder
		CheckFileSystem(dir, slog.New(slog.NewTextHandler(&log, nil)))
		if got := log.String(); !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("for %s the log has %q, want %q", dir, got, want)
		}
	}
}
