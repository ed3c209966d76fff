package monitor

import "log/slog"

// CheckFileSystem warns if dir is where a synced write may still be lost.
func CheckFileSystem(dir string, logger *slog.Logger) {
	var risk string
	name := fileSystem(dir)
	switch name {
	case "tmpfs", "ramfs":
		risk = "the data folder is in memory, so a reboot forgets every grant; put --data on a disk"
	case "overlay":
		risk = "the data folder is on an overlay, so it is likely to go with its container; put --data on a volume"
	case "nfs", "smbfs", "9p", "fuse":
		risk = "the data folder's file system may not honor syncs or locks; put --data on a local or block volume"
	default:
		return
	}
	logger.Warn(risk, "data", dir, "file_system", name)
}
