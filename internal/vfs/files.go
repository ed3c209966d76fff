package vfs

import (
	"errors"
	"io"
)

// ReadFile returns the whole of a file that is known to be small.
func ReadFile(fsys FS, path string) ([]byte, error) {
	f, err := fsys.Open(path, Read)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	data := make([]byte, size)
	n, err := f.ReadAt(data, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return data[:n], nil
}

// WriteFile replaces a file, not atomically, and syncs its contents but not
// its name.
func WriteFile(fsys FS, path string, data []byte) error {
	if err := RemoveIfPresent(fsys, path); err != nil {
		return err
	}
	f, err := fsys.Open(path, Create)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.WriteAt(data, 0); err != nil {
		return err
	}
	return f.Sync()
}
