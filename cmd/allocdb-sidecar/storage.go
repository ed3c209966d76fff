package main

// storageCommands look after the data folder.
type storageCommands struct{}
